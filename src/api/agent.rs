//! The rows of the agent's tables.
