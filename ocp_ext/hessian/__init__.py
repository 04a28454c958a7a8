"""Hessians of the Lagrangian, exact or learned from first derivatives. Knows no solver."""
