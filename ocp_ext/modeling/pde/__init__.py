"""Control of semilinear parabolic equations, discretised in space by the user."""
