//! Hints for the forefetch agent.
