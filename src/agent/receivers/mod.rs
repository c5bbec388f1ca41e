//! Turns the membership of every LAN into deliveries and joins.
