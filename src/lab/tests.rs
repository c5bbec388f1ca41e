//! The configs that a topology comes to.
