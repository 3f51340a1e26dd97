"""The step beside acados, the fastest peer. It brings its own CasADi, so it runs in an environment of its own."""
