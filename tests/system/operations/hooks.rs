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
    b.wait_healthy();
    Channel::start(&lab).assert_whole();
}

#[test]
fn a_port_that_refuses_the_program_at_a_restart_holds_up_nothing_else() {
    let paths = "router = [{ name = 'a', config.path = [
        { name = 'kept', group = '232.1.1.1', bits = [10, 12, 3] },
        { name = 'stale', group = '232.9.9.9', bits = [10, 12, 3] },
    ] }]";
    let lab = Lab::up(&[LINE, STEADY, paths]);
    let channel = Channel::start(&lab);
    let [a, src] = lab.nodes(["a", "src"]);
    a.kill();
    let config = std::fs::read_to_string(a.config_file()).unwrap();
    std::fs::write(a.config_file(), config.replace("232.9.9.9", "232.8.8.8")).unwrap();
    a.sh("tc filter del dev to-b ingress
          tc filter add dev to-b ingress pref 37 protocol ip bpf bytecode '1,6 0 0 0,'");
    a.start();
    a.wait_problem("cannot attach the eBPF program to to-b");

    let mut stale = src.sender("232.9.9.9");
    wait_until("the stale flow to be swept", || {
        stale.send(1);
        a.drops("no-flow") > 0
    });
    let monitor = a.sh("timeout 3 tc monitor || true");
    assert!(!monitor.contains("lan0"), "{monitor}");

    a.sh("tc filter del dev to-b ingress pref 37");
    a.wait_healthy();
    assert_eq!(programs(&a, "to-b"), 1);
    channel.assert_whole();
}
