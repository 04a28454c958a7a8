"""The plugins that run inside IPOPT. They differ in where the Hessian comes from."""
