use super::*;
use crate::simulation::Dice;

fn mesh(routers: usize, links: &[[usize; 2]], ingresses: &[usize]) -> Mesh {
    let role = |router| Role {
        is_ingress: ingresses.contains(&router),
        is_egress: true,
        is_fixed: false,
    };
    let link = |&ends: &[usize; 2]| Link {
        ends,
        metrics: [1; 2],
        is_up: true,
        is_fixed: false,
    };
    Mesh::new(
        (0..routers).map(role).collect(),
        links.iter().map(link).collect(),
    )
}

fn lay_out(mesh: &Mesh, bsl: usize) -> Layout<'_> {
    Layout::extend(mesh, bsl, Vec::new(), (0..256).collect())
}

/// By a search of its own.
fn reached(mesh: &Mesh, from: usize, is_open: impl Fn(usize) -> bool) -> BTreeSet<usize> {
    let (mut seen, mut next) = (BTreeSet::new(), vec![from]);
    while let Some(router) = next.pop() {
        if seen.insert(router) {
            let open = mesh.links_of(router).iter().filter(|&&link| is_open(link));
            next.extend(open.map(|&link| mesh.far_end(link, router)));
        }
    }
    seen
}

fn served(layout: &Layout, ingress: usize, is_open: impl Fn(usize) -> bool) -> BTreeSet<usize> {
    let in_set = |set: &Set| {
        &reached(layout.mesh, ingress, |link| {
            is_open(link) && set.links.contains(&link)
        }) & &set.decaps
    };
    layout.sets.iter().flat_map(in_set).collect()
}

#[test]
fn whoever_a_single_failure_leaves_connected_is_still_reached_within_a_set() {
    for seed in 0..25 {
        let mut dice = Dice(seed);
        let size = 10 + dice.below(70);
        let mut links = Vec::from_iter((1..size).map(|router| [dice.below(router), router]));
        for at in 2..size {
            if dice.one_in(2) {
                links.push([dice.below(at), at]);
            }
        }
        let ingresses = [0, dice.below(size), dice.below(size)];
        let mesh = mesh(size, &links, &ingresses);
        let layout = lay_out(&mesh, 64);
        for set in &layout.sets {
            assert_eq!(set.links.len() + set.decaps.len() + set.room, 64);
        }
        let placed = BTreeSet::from_iter(layout.sets.iter().flat_map(|set| &set.links));
        assert_eq!(placed.len(), links.len());
        for ingress in ingresses {
            for part in 0..links.len() + size {
                let is_open = |link: usize| {
                    link != part && !links[link].map(|end| end + links.len()).contains(&part)
                };
                let due = reached(&mesh, ingress, is_open);
                assert_eq!(
                    served(&layout, ingress, is_open),
                    due,
                    "seed {seed}, part {part}"
                );
            }
        }
    }
}

#[test]
fn a_thousand_routers_take_no_more_sets_than_twice_the_least_and_each_has_room_to_grow() {
    let core = (0..40).flat_map(|router| [1, 7].map(|step| [router, (router + step) % 40]));
    let links = Vec::from_iter(core.chain((40..1000).map(|edge| [edge, edge % 40])));
    let mesh = mesh(
        1000,
        &links,
        &Vec::from_iter((0..10).map(|number| 40 + 4 * number)),
    );
    let layout = lay_out(&mesh, 256);
    assert!(
        layout.sets.len() <= 2 * 1999usize.div_ceil(256),
        "{}",
        layout.sets.len()
    );
    assert!(layout.sets.iter().all(|set| set.room >= 16));
    assert_eq!(served(&layout, 76, |_| true).len(), 1000);
}

#[test]
fn what_no_set_can_protect_or_hold_from_every_ingress_is_still_served() {
    let ring = Vec::from_iter((0..100).map(|router| [router, (router + 1) % 100]));
    let star = Vec::from_iter((1..100).map(|leaf| [0, leaf]));
    for (links, ingresses) in [(ring, vec![0]), (star, (0..70).collect())] {
        let mesh = mesh(100, &links, &ingresses);
        let layout = lay_out(&mesh, 64);
        for ingress in ingresses {
            assert_eq!(served(&layout, ingress, |_| true).len(), 100);
        }
    }
}

#[test]
fn a_set_gains_a_way_round_when_failures_have_cut_all_that_it_had() {
    let links = [[0, 1], [0, 2], [2, 1], [0, 3], [3, 1]];
    let mut mesh = mesh(4, &links, &[0]);
    let set = |links: &[usize], decaps: &[usize]| Set {
        links: links.iter().copied().collect(),
        decaps: decaps.iter().copied().collect(),
        room: 2,
        ..Set::default()
    };
    let sets = vec![set(&[0, 1, 2], &[0, 1, 2]), set(&[0, 3, 4], &[3])];
    assert_eq!(
        Layout::extend(&mesh, 64, sets.clone(), Vec::new()).sets,
        sets
    );
    (mesh.links[0].is_up, mesh.links[1].is_up) = (false, false);
    let layout = Layout::extend(&mesh, 64, sets, Vec::new());
    assert_eq!(served(&layout, 0, |link| link > 1).len(), 4);
}
