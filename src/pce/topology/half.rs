//! One router's half of a link, and the search for the other half.

use std::net::IpAddr;

use foldhash::HashMap;

pub struct Half {
    /// Its place in the file's list of links.
    pub file_link: Option<usize>,
    /// As in a `DescribedLink`.
    pub cable: Option<u64>,
    /// The near and the far address.
    pub addresses: [Option<IpAddr>; 2],
    pub metric: u32,
    /// Sub-domain and bit, in order.
    pub bits: Vec<(u8, u32)>,
    /// The bits are those that the far end forwards on.
    pub reversed: bool,
}

/// Only addresses of one scope can be compared.
#[derive(Clone, Copy, PartialEq)]
enum Scope {
    V4,
    V6,
    LinkLocal,
}

fn scope(address: IpAddr) -> Scope {
    match address {
        IpAddr::V4(_) => Scope::V4,
        IpAddr::V6(address) if address.is_unicast_link_local() => Scope::LinkLocal,
        IpAddr::V6(_) => Scope::V6,
    }
}

/// Something that both halves of a link may tell.
#[derive(PartialEq, Eq, Hash)]
enum Clue {
    FileLink(usize),
    Cable(u64),
    /// With the end that has it.
    Address(usize, IpAddr),
}

impl Half {
    pub fn lowest_bit(&self, sub_domain: u8) -> Option<u32> {
        let place = self.bits.partition_point(|bit| *bit < (sub_domain, 1));
        let (found, bit) = *self.bits.get(place)?;
        (found == sub_domain).then_some(bit)
    }

    /// Whether the two are ends of one link. Addresses keep parallel links apart.
    fn faces(&self, other: &Half) -> bool {
        if let (Some(a), Some(b)) = (self.file_link, other.file_link) {
            return a == b;
        }
        if let (Some(a), Some(b)) = (self.cable, other.cable) {
            return a == b;
        }
        let pairs = self.addresses.iter().zip(other.addresses.iter().rev());
        let mut agreements = pairs
            .filter_map(|(ours, theirs)| ours.zip(*theirs))
            .filter(|(ours, theirs)| scope(*ours) == scope(*theirs))
            .map(|(ours, theirs)| ours == theirs)
            .peekable();
        agreements.peek().is_none() || agreements.any(|agreed| agreed)
    }

    /// `near` is the number that its own end goes by.
    fn clues(&self, near: usize) -> impl Iterator<Item = Clue> {
        let ends = [near, 1 - near].into_iter().zip(self.addresses);
        let addresses = ends.filter_map(|(end, address)| Some(Clue::Address(end, address?)));
        addresses
            .chain(self.file_link.map(Clue::FileLink))
            .chain(self.cable.map(Clue::Cable))
    }

    fn shape(&self) -> (bool, bool, [Option<Scope>; 2]) {
        (
            self.file_link.is_some(),
            self.cable.is_some(),
            self.addresses.map(|address| address.map(scope)),
        )
    }
}

/// Each of `ours` with the first of `theirs` that faces it, in linear time: two halves that face
/// each other either share a clue, or have shapes that cannot be compared.
pub fn pair<'a>(
    ours: &'a [Half],
    theirs: &'a [Half],
) -> impl Iterator<Item = (&'a Half, Option<&'a Half>)> {
    let (mut by_clue, mut by_shape) = (HashMap::default(), Vec::<usize>::new());
    for (place, half) in theirs.iter().enumerate() {
        if by_shape
            .iter()
            .all(|&first| theirs[first].shape() != half.shape())
        {
            by_shape.push(place);
        } else {
            for clue in half.clues(1) {
                by_clue.entry(clue).or_insert(place);
            }
        }
    }
    ours.iter().map(move |half| {
        let matches = half.clues(0).filter_map(|clue| by_clue.get(&clue));
        let facing = matches
            .chain(&by_shape)
            .filter(|&&place| half.faces(&theirs[place]));
        (half, facing.min().map(|&place| &theirs[place]))
    })
}
