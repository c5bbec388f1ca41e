//! Updates and instantiations in several messages (RFC 8623 section 8). F is 200 in the LSP.

use super::*;

/// A PCUpd of the path "tv" with SRP-ID 2, or the PCInitiate of it.
fn piece(creates: bool, more: bool, ero: &str) -> String {
    let flag = 2 * u8::from(more);
    if creates {
        initiate(2, "tv", FLOW, ero).replace("LSP[00000009", &format!("LSP[00000{flag}09"))
    } else {
        update(2, &format!("00001{flag}09"), ero)
    }
}

/// Returns the bits that are imposed too.
fn ready(creates: bool) -> (Bench, Vec<u32>) {
    let mut bench = synchronised(ONLY_IETF, "");
    if !creates {
        create_tv(&mut bench);
    }
    let bits = bench.bits();
    (bench, bits)
}

#[test]
fn a_tree_is_installed_only_whole_and_a_fault_in_any_fragment_refuses_them_all() {
    let sound = [ietf_set(0, &[10]), String::new(), ietf_set(1, &[10])];
    for (creates, faulty) in [true, false]
        .into_iter()
        .flat_map(|c| [(c, 0), (c, 1), (c, 2)])
    {
        let (mut bench, before) = ready(creates);
        for (at, ero) in sound.iter().enumerate() {
            let ero = if at == faulty { "3e04 0300" } else { ero };
            bench.send(1, &piece(creates, at < 2, ero));
        }
        bench.wait(60.0);
        bench.expect(1, &error(2, IETF, 10, 243));
        for (at, ero) in sound.iter().enumerate() {
            assert_eq!(bench.bits(), before);
            bench.send(1, &piece(creates, at < 2, ero));
        }
        bench.expect(1, &tv_report(2, "099", "", &sound.concat()));
        assert_eq!(bench.bits(), [10, 266]);
    }
}

#[test]
fn the_next_fragment_is_awaited_for_30_seconds() {
    for (creates, value) in [(false, 3), (true, 4)] {
        let (mut bench, before) = ready(creates);
        bench.send(1, &piece(creates, true, &ietf_set(0, &[10])));
        bench.wait(29.9);
        bench.expect(1, "");
        bench.wait(0.1);
        bench.expect(1, &(error(2, IETF, 18, value) + &close(1)));
        assert_eq!(bench.bits(), before);
    }
}

#[test]
fn a_fragment_that_cannot_be_placed_ends_the_session() {
    let first = piece(false, true, &ietf_set(0, &[10]));
    let lost = error(2, IETF, 18, 3);
    for (sent, answer) in [
        (
            "PCUpd[ LSP[00001209] ERO[] ]".into(),
            "PCErr[ ERROR[0000 12 03] ]",
        ),
        (
            format!("{first} PCUpd[ SRP[00*7 02 {IETF}] ERO[] ]"),
            &*lost,
        ),
        (first.clone() + &update(3, "00001209", ""), &*lost),
    ] {
        let (mut bench, before) = ready(false);
        let last = piece(false, false, &ietf_set(1, &[10]));
        bench.exchange(1, &(sent + &last), &format!("{answer} {}", close(1)));
        assert_eq!(bench.bits(), before);
    }
}
