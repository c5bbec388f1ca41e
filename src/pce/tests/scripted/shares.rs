//! One router's joins, at the real size of an ingress's table.

use super::*;

const PC_INITIATE: u8 = 12;

fn join(router: u8, plsp_id: u32, flow: &str) -> String {
    format!(
        "PCRpt[ SRP[00000004 00000000 {CHEN} T257[{flow}]] LSP[{plsp_id:05x}018 {}] ERO[] ]",
        identifiers(plsp_id, router)
    )
}

fn new_trees(bench: &mut Bench) -> usize {
    let messages = bench.take(1);
    messages.iter().filter(|one| one[1] == PC_INITIATE).count()
}

#[test]
fn one_routers_joins_leave_room_at_the_ingress_for_everybody_else() {
    let sources =
        (0..300).map(|n| SOURCE.replace("10.1.0.0", &format!("10.{}.{}.0", 1 + n / 256, n % 256)));
    let mut bench = start(&String::from_iter(sources));
    bench.synchronise(1, ONLY_CHEN, "");
    let any_source = |n: u32| {
        join(
            2,
            1 + n,
            &format!("0002 00 20 0.0.0.0 239.1.{}.{}", n / 256, n % 256),
        )
    };
    bench.synchronise(2, ONLY_CHEN, &String::from_iter((0..440).map(any_source)));
    // Of the 132,000 trees, 7/8 of the 131,072 that an ingress holds.
    assert_eq!(new_trees(&mut bench), 114_688);
    assert!(
        bench
            .problems()
            .contains("b is not reached: its joins have reached their limit")
    );

    bench.synchronise(3, ONLY_CHEN, &join(3, 1, "0000 20 20 10.1.0.10 232.1.1.1"));
    assert_eq!(new_trees(&mut bench), 1);
    bench.send(3, &join(3, 2, "0002 00 20 0.0.0.0 239.9.9.9"));
    assert_eq!(new_trees(&mut bench), 300);
    // Another LAN of the same router.
    bench.send(2, &join(2, 1000, "0000 20 20 10.1.0.10 232.2.2.2"));
    assert_eq!(new_trees(&mut bench), 1);

    // Leaves make room for the trees that waited.
    let leave = |n| any_source(n).replace("SRP[00000004", "SRP[00000008");
    bench.send(2, &String::from_iter((0..20).map(leave)));
    assert_eq!(new_trees(&mut bench), 20 * 300 - 302 * 7 / 8);
}
