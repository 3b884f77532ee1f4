//! Device profiles: what a request costs. The model, the simulator and the agent share them.
