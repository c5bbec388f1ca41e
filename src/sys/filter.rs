//! Classic BPF programs with named jumps, for links with and without an Ethernet header.

use libc::{BPF_ABS, BPF_B, BPF_JEQ, BPF_JGE, BPF_JMP, BPF_JSET, BPF_LD, BPF_RET, BPF_W};
use socket2::SockFilter;

use super::framing::INWARD_MARK;

/// Where a jump goes. A program ends with "accept", and then "reject".
type Label = &'static str;
const NEXT: Label = "";

#[derive(Default)]
pub struct Program {
    lines: Vec<(u32, u32, [Label; 2])>,
    labels: Vec<(Label, usize)>,
}

impl Program {
    pub fn label(&mut self, name: Label) {
        self.labels.push((name, self.lines.len()));
    }

    pub fn step(&mut self, code: u32, value: u32) {
        self.lines.push((code, value, [NEXT; 2]));
    }

    pub fn load_metadata(&mut self, item: i32) {
        self.step(BPF_LD | BPF_W | BPF_ABS, (libc::SKF_AD_OFF + item) as u32);
    }

    pub fn load_byte(&mut self, offset: u32) {
        self.step(BPF_LD | BPF_B | BPF_ABS, offset);
    }

    pub fn jump_if(&mut self, test: u32, value: u32, target: Label) {
        self.lines.push((BPF_JMP | test, value, [target, NEXT]));
    }

    pub fn jump_unless(&mut self, test: u32, value: u32, target: Label) {
        self.lines.push((BPF_JMP | test, value, [NEXT, target]));
    }

    pub fn if_equal(&mut self, value: impl Into<u32>, target: Label) {
        self.jump_if(BPF_JEQ, value.into(), target);
    }

    pub fn unless_equal(&mut self, value: impl Into<u32>, target: Label) {
        self.jump_unless(BPF_JEQ, value.into(), target);
    }

    pub fn jump(&mut self, target: Label) {
        self.jump_if(BPF_JGE, 0, target);
    }

    pub fn reject_inward(&mut self) {
        self.load_metadata(libc::SKF_AD_MARK);
        self.step(libc::BPF_ALU | libc::BPF_AND, !0xffff);
        self.if_equal(INWARD_MARK, "reject");
    }

    /// Rejects the frames of a VLAN, and jumps for one that has several tags. VLAN 0 only gives a
    /// priority. The kernel has taken the first tag off. Goes on with the ethertype loaded.
    pub fn sort_tags(&mut self, if_stacked: Label) {
        self.load_metadata(libc::SKF_AD_VLAN_TAG_PRESENT);
        self.if_equal(0u32, "untagged");
        self.load_metadata(libc::SKF_AD_VLAN_TAG);
        self.jump_if(BPF_JSET, 0xfff, "reject");
        self.load_metadata(libc::SKF_AD_PROTOCOL);
        self.if_equal(libc::ETH_P_8021Q as u32, if_stacked);
        self.if_equal(libc::ETH_P_8021AD as u32, if_stacked);
        self.label("untagged");
        self.load_metadata(libc::SKF_AD_PROTOCOL);
    }

    fn assemble(mut self) -> Vec<(u16, u8, u8, u32)> {
        for (name, verdict) in [("accept", u32::MAX), ("reject", 0)] {
            self.label(name);
            self.step(BPF_RET, verdict);
        }
        let line = |(number, &(code, value, targets)): (usize, &(u32, u32, [Label; 2]))| {
            let [yes, no] = targets.map(|target| {
                let place = self.labels.iter().find(|(name, _)| *name == target);
                assert!(place.is_some() || target == NEXT, "no label {target}");
                place.map_or(0, |(_, at)| (at - number - 1) as u8)
            });
            (code as u16, yes, no, value)
        };
        self.lines.iter().enumerate().map(line).collect()
    }

    pub fn finish(self) -> Vec<SockFilter> {
        let line = |(code, yes, no, value)| SockFilter::new(code, yes, no, value);
        self.assemble().into_iter().map(line).collect()
    }

    /// As `struct sock_filter`s.
    pub fn finish_as_bytes(self) -> Vec<u8> {
        let line = |(code, yes, no, value): (u16, u8, u8, u32)| {
            [&code.to_ne_bytes()[..], &[yes, no], &value.to_ne_bytes()].concat()
        };
        self.assemble().into_iter().flat_map(line).collect()
    }
}
