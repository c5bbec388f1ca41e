//! Topologies for `Lab::up`, to be varied by the layers that follow them.

/// One PCE, named `pce`, at 198.51.100.1.
pub const PCE: &str = "[[pce]]\nname = 'pce'";

/// Eight routers, and hosts `src` (10.1.0.10), `rx-h`, `rx-d` and `rx-f`. It has a PCE already.
pub const FIGURE_1: &str = include_str!("../../../docs/figure-1.toml");

/// The flow from `src` in each family, as (source, group).
pub const FLOWS: [(&str, &str); 2] = [
    ("10.1.0.10", "232.1.1.1"),
    ("2001:db8:1::10", "ff3e::8000:1"),
];

/// ```text
/// src ──lan0── a ──────── b ──────── c ──lan1── rx
/// 10.1.0.10      10 →  ← 9  12 →  ← 11          10.2.0.10
/// ```
/// Routers 192.0.2.1 to .3 have BFR-ids and decap bits 1 to 3. There is no PCE.
pub const LINE: &str = r#"
router = [
  { name = "a", bfr-prefix = "192.0.2.1", bfr-id = 1, decap = [1] },
  { name = "b", bfr-prefix = "192.0.2.2", bfr-id = 2, decap = [2] },
  { name = "c", bfr-prefix = "192.0.2.3", bfr-id = 3, decap = [3] },
]
link = [
  { ends = ["a", "b"], bits = [[10, 9]] },
  { ends = ["b", "c"], bits = [[12, 11]] },
]
lan = [
  { name = "lan0", routers = ["a"], hosts = ["src"], sources = true },
  { name = "lan1", routers = ["c"], hosts = ["rx"], receivers = "querier" },
]
"#;

/// A layer for `LINE`: router `d` is on `lan0` too, and reaches `c` by `b`, or directly at a higher cost.
pub const SECOND_INGRESS: &str = "
router = [{ name = 'd', bfr-prefix = '192.0.2.4', bfr-id = 4, decap = [4] }]
link = [
  { ends = ['d', 'b'], bits = [[14, 13]] },
  { ends = ['d', 'c'], bits = [[16, 15]], metric = 9 },
]
lan = [{ name = 'lan0', routers = ['a', 'd'] }]";

/// A layer for `LINE`: router `d` joins `a` to `c`, at a higher cost than `b` does.
pub const WAY_ROUND: &str = "
router = [{ name = 'd', bfr-prefix = '192.0.2.4', bfr-id = 4, decap = [4] }]
link = [
  { ends = ['a', 'd'], bits = [[14, 13]], metric = 5 },
  { ends = ['d', 'c'], bits = [[16, 15]], metric = 5 },
]";

/// The ring of `LINE` and `WAY_ROUND` with no bit, BFR-id or metric, so the routers discover. It has a PCE.
pub const UNNUMBERED_RING: &str = r#"
pce = [{ name = "pce" }]
router = [
  { name = "a", bfr-prefix = "192.0.2.1" },
  { name = "b", bfr-prefix = "192.0.2.2" },
  { name = "c", bfr-prefix = "192.0.2.3" },
  { name = "d", bfr-prefix = "192.0.2.4" },
]
link = [
  { ends = ["a", "b"] },
  { ends = ["b", "c"] },
  { ends = ["a", "d"] },
  { ends = ["d", "c"] },
]
lan = [
  { name = "lan0", routers = ["a"], hosts = ["src"], sources = true },
  { name = "lan1", routers = ["c"], hosts = ["rx"], receivers = "querier" },
]
"#;

/// A layer that sends both `FLOWS` down two trees.
pub const SEAMLESS: &str = "pce = [{ name = 'pce', config.channel = [
  { group = '232.1.1.1', protection = 'seamless' },
  { group = 'ff3e::/16', protection = 'seamless' },
] }]";

/// Routers `r0` and up, with no bits. The first `core` form a ring, and each of the rest hangs from
/// two of those. `src` is at `r0`, and every other router `rN` has a host `hN`. It has a PCE.
pub fn core_and_edges(core: usize, routers: usize) -> String {
    let link = |a: usize, b: usize| format!("[[link]]\nends = ['r{a}', 'r{}']\n", b % core);
    let mut text = format!(
        "{PCE}\n[[lan]]\nname = 'lan0'\nrouters = ['r0']\nhosts = ['src']\nsources = true\n"
    );
    for n in 0..routers {
        text += &format!(
            "[[router]]\nname = 'r{n}'\nbfr-prefix = '192.0.2.{}'\n",
            n + 1
        );
        text += &link(n, n + 1);
        text.extend((n >= core).then(|| link(n, n)));
        text.extend((n > 0).then(|| {
            format!("[[lan]]\nname = 'lan{n}'\nrouters = ['r{n}']\nhosts = ['h{n}']\nreceivers = 'querier'\n")
        }));
    }
    text
}
