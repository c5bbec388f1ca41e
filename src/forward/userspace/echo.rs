//! Returning a neighbour's echo by the port that it came in on.

use crate::bier::echo::{Echo, REQUEST_TTL, RETURN_TTL};
use crate::forward::headers::TUNNEL_TTL;
use crate::forward::ip::{ETHERNET_HEADER, IPV4_HEADER, UDP_HEADER};

const ROUTED_OVER_IPV4: usize = IPV4_HEADER + UDP_HEADER;
const ROUTED_OVER_IPV6: usize = 40 + UDP_HEADER;

/// Where the parts of an echo lie, as lengths from there to the end of the frame.
#[derive(Clone, Copy)]
pub struct Place {
    pub header: usize,
    pub payload: usize,
}

/// Makes a request into its own answer. False if it is no request.
pub fn turn_round(frame: &mut [u8], place: Place) -> bool {
    let [header, payload] = [place.header, place.payload].map(|rest| frame.len() - rest);
    let is_request = frame[header + 3] == REQUEST_TTL
        && Echo::parse(&frame[payload..]).is_some_and(|echo| echo.other_word as u8 == RETURN_TTL);
    if !is_request {
        return false;
    }
    let ip = &mut frame[ETHERNET_HEADER..header];
    // The checksums are put right on the way out.
    match ip.len() {
        0 => {}
        ROUTED_OVER_IPV4 => {
            ip[8] = TUNNEL_TTL;
            ip[12..20].rotate_left(4);
        }
        ROUTED_OVER_IPV6 if ip[0] >> 4 == 6 => {
            ip[7] = TUNNEL_TTL;
            ip[8..40].rotate_left(16);
        }
        _ => return false,
    }
    frame[..12].rotate_left(6);
    let (front, back) = frame.split_at_mut(payload);
    front[header..header + 4].swap_with_slice(&mut back[4..8]);
    true
}
