//! What is shown of the adjacencies and the BIFTs.

mod links;
mod problems;
mod show;
mod why;

pub use self::links::list_links;
pub use self::problems::problems;
pub use self::show::{list_bift, samples};
pub use self::why::{explain_all, explain_arrival, explain_tree};
