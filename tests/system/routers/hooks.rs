//! Other programs' filters that run before ours.

use aya::programs::{SchedClassifier, TcAttachType};

use super::*;

const KERNEL: &str = "lab.config.router = { forwarder = 'kernel', neighbor-timeout = 0 }";
const TAKEN: &str = "are taken before they can be forwarded";

#[test]
fn a_filter_that_takes_our_packets_is_named_and_one_that_passes_them_on_is_not() {
    let lab = Lab::up(&[LINE, PCE, KERNEL]);
    let [a, b, c] = lab.nodes(["a", "b", "c"]);
    let (sender, receiver) = lab.channel(FLOWS[0]);
    let _stream = sender.stream(200);
    // The verdicts are TC_ACT_UNSPEC and TC_ACT_OK.
    b.sh("tc filter add dev to-a ingress pref 1 bpf da bytecode '1,6 0 0 4294967295,'");
    c.sh("tc filter add dev to-b ingress pref 2 protocol ip bpf da bytecode '1,6 0 0 0,'");
    receiver.wait_more(1500);
    a.sh(
        "tc filter add dev lan0 ingress pref 1 protocol ip u32 match ip dst 232.0.0.0/8 classid :1",
    );
    a.wait_problem("by the tc filter \\\"u32\\\" of priority 1");
    assert_eq!((problems(&b), problems(&c)), ("[]".into(), "[]".into()));
    a.sh("tc filter del dev lan0 ingress pref 1");
    wait_no_problem(&a, TAKEN);
    receiver.wait_more(10);
}

#[test]
fn a_tcx_program_that_takes_our_packets_is_named() {
    let lab = Lab::up(&[LINE, PCE, KERNEL]);
    let b = lab.node("b");
    let (sender, _receiver) = lab.channel(FLOWS[0]);
    let _stream = sender.stream(200);
    let (source, object) = (b.file("greedy.c"), b.file("greedy.o"));
    std::fs::write(
        &source,
        r#"__attribute__((section("classifier"))) int greedy(void *skb) { return 0; }"#,
    )
    .unwrap();
    b.sh(&format!(
        "clang -target bpfel -O2 -c {source:?} -o {object:?}"
    ));
    let loaded = b.enter(|| {
        let mut ebpf = aya::Ebpf::load_file(&object).unwrap();
        let program: &mut SchedClassifier = ebpf.program_mut("greedy").unwrap().try_into().unwrap();
        program.load().unwrap();
        program.attach("to-a", TcAttachType::Ingress).unwrap();
        ebpf
    });
    b.wait_problem(TAKEN);
    assert!(problems(&b).contains("greedy"), "{}", problems(&b));
    drop(loaded);
    wait_no_problem(&b, TAKEN);
}
