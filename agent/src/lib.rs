//! The forefetch agent.
