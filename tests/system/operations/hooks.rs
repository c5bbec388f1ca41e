//! Other users of tc on the forwarder's interfaces.

use nix::sys::signal::Signal;

use super::*;

#[test]
fn a_deleted_filter_is_put_back() {
    let lab = line(&[]);
    let b = lab.node("b");
    for (earlier, removal) in ["qdisc del dev to-a clsact", "filter del dev to-a ingress"]
        .into_iter()
        .enumerate()
    {
        b.sh(&format!("tc {removal}"));
        let notice = "the tc filter on to-a was removed, and has been put back";
        wait_until(notice, || b.log().matches(notice).count() > earlier);
        assert_eq!(programs(&b, "to-a"), 1);
    }
    Channel::start(&lab).assert_whole();
}

#[test]
fn a_filter_whose_place_is_taken_is_a_problem_until_it_is_free() {
    let lab = line(&[]);
    let b = lab.node("b");
    b.signal(Signal::SIGSTOP);
    b.sh("tc filter del dev to-a ingress
          tc filter add dev to-a ingress pref 37 protocol ip bpf bytecode '1,6 0 0 0,'");
    b.signal(Signal::SIGCONT);
    b.wait_problem("Nothing that arrives on to-a is forwarded");
    b.sh("tc filter del dev to-a ingress pref 37");
    b.ctl("wait --until healthy");
    Channel::start(&lab).assert_whole();
}
