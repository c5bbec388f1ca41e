//! Packet sockets for IGMP, MLD and neighbour probes.
