//! The PCE against scripted routers, and against whole agents, on a simulated clock.

mod domain;
mod scripted;
