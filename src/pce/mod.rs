//! The controller.

mod flow_map;
mod topology;
mod tree;
