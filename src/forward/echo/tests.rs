//! The judging of echoes, on a simulated clock. `forward/tests/echo.rs` has the frames.

use std::collections::VecDeque;
use std::time::{Duration, Instant};

use super::tally::Tally;
use crate::model::echo::EchoPace;
use crate::model::echo::EchoState::{self, *};
use crate::simulation::Dice;

const PACE: EchoPace = EchoPace {
    interval: Duration::from_millis(10),
    misses: 3,
};

struct Link {
    tally: Tally,
    now: Instant,
    /// The rounds that pass before an echo is back.
    delay: usize,
    under_way: VecDeque<Option<u32>>,
}

impl Link {
    fn new(state: EchoState, delay: usize) -> Self {
        Self {
            tally: Tally::new(state),
            now: Instant::now(),
            delay,
            under_way: VecDeque::new(),
        }
    }

    fn proven() -> Self {
        let mut link = Self::new(Unproven, 0);
        link.run(600, || true);
        link
    }

    /// The state after each round.
    fn run(&mut self, rounds: usize, mut passes: impl FnMut() -> bool) -> Vec<EchoState> {
        let round = |_| {
            self.now += PACE.interval;
            let sent = self.tally.next_round(self.now, PACE);
            self.under_way.push_back(sent.filter(|_| passes()));
            if self.under_way.len() > self.delay
                && let Some(Some(sequence)) = self.under_way.pop_front()
            {
                self.tally.take_return(self.now, sequence, PACE);
            }
            self.tally.report().state
        };
        (0..rounds).map(round).collect()
    }
}

fn count(states: &[EchoState], wanted: EchoState) -> usize {
    states.iter().filter(|state| **state == wanted).count()
}

#[test]
fn the_third_miss_is_a_failure_and_the_third_return_ends_it() {
    let mut link = Link::proven();
    assert_eq!(link.run(4, || false), [Up, Up, Up, Failed]);
    link.run(200, || false);
    assert_eq!(link.run(3, || true), [Failed, Failed, Up]);
    assert_eq!(count(&link.run(600, || true), Up), 600);
}

#[test]
fn a_neighbour_that_has_never_returned_one_is_asked_slowly_and_never_accused() {
    let (mut link, mut sent) = (Link::new(Unproven, 0), 0);
    let states = link.run(1000, || {
        sent += 1;
        false
    });
    assert_eq!((count(&states, Unproven), sent), (1000, 40));
    link.tally.skip_round(link.now, true);
    assert_eq!(link.tally.report().state, Unproven);
}

#[test]
fn a_round_trip_of_many_intervals_is_no_failure_at_a_start_or_a_restart() {
    for state in [Unproven, Up] {
        let mut link = Link::new(state, 30);
        let states = link.run(500, || true);
        assert_eq!(count(&states, Unproven) + count(&states, Up), 500);
        let round_trip = link.tally.report().round_trip;
        assert_eq!(round_trip, Some(Duration::from_millis(300)));
        assert_eq!(link.run(34, || false).last(), Some(&Failed));
    }
}

#[test]
fn a_stall_of_our_own_accuses_nobody() {
    let mut link = Link::proven();
    link.run(1, || false);
    link.now += Duration::from_secs(30);
    assert_eq!(count(&link.run(100, || true), Up), 100);
}

#[test]
fn steady_loss_is_found_within_a_second_measured_and_never_taken_for_a_failure() {
    for seed in 0..20 {
        let (mut link, mut dice) = (Link::proven(), Dice(seed));
        let mut passes = || dice.below(100) >= 30;
        assert_eq!(link.run(100, &mut passes).last(), Some(&Lossy), "{seed}");
        assert_eq!(count(&link.run(3000, &mut passes), Lossy), 3000, "{seed}");
        assert!((15..=45).contains(&link.tally.report().loss), "{seed}");
        assert_eq!(link.run(2500, || true).last(), Some(&Up), "{seed}");
        assert_eq!(link.tally.report().loss, 0);
    }
}

#[test]
fn each_further_failure_doubles_the_hold_up_to_sixteen_seconds() {
    let mut link = Link::proven();
    let mut flap = |calm| {
        link.run(50, || false);
        count(&link.run(calm, || true), HeldDown)
    };
    let holds = [600, 600, 600, 600, 900, 1700, 7000, 600].map(&mut flap);
    assert_eq!(holds, [0, 100, 200, 400, 800, 1600, 1600, 0]);
}

#[test]
fn a_replayed_echo_does_not_hide_a_failure() {
    let mut link = Link::proven();
    for _ in 0..4 {
        for old in (0..600).chain([100_000, u32::MAX]) {
            link.tally.take_return(link.now, old, PACE);
        }
        link.run(1, || false);
    }
    assert_eq!(link.tally.report().state, Failed);
}
