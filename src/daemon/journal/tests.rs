use std::os::unix::fs::{MetadataExt, symlink};
use std::time::{Duration, Instant};

use serde_json::{Value, json};

use super::*;

fn eventually(what: &str, mut condition: impl FnMut() -> bool) {
    let deadline = Instant::now() + Duration::from_secs(60);
    while !condition() {
        assert!(Instant::now() < deadline, "never: {what}");
        std::thread::sleep(Duration::from_millis(2));
    }
}

/// What an agent would find if this one were killed now.
fn on_disk(directory: &Path) -> Option<Value> {
    let state = format::read(&fs::read(directory.join(FILE)).ok()?);
    Some(json!(state.expect("a live file is always sound")))
}

fn put_and_wait(journal: &Journal, directory: &Path, key: &str, value: Value) {
    journal.put(key.into(), Some(value.clone()));
    eventually("written", || {
        on_disk(directory).is_some_and(|state| state[key] == value)
    });
}

/// A file with the records `{}`, `{a: 1}` and `{b: 2}`.
fn three_records() -> Vec<u8> {
    let directory = tempfile::tempdir().unwrap();
    let (journal, _) = Journal::open(directory.path()).unwrap();
    eventually("created", || on_disk(directory.path()).is_some());
    put_and_wait(&journal, directory.path(), "a", json!(1));
    put_and_wait(&journal, directory.path(), "b", json!(2));
    fs::read(directory.path().join(FILE)).unwrap()
}

#[test]
fn what_was_put_comes_back_and_what_was_deleted_does_not() {
    let directory = tempfile::tempdir().unwrap();
    let (journal, first) = Journal::open(directory.path()).unwrap();
    assert_eq!(first.condition, Condition::Absent);
    put_and_wait(&journal, directory.path(), "gone", json!(1));
    journal.put("odd \"key\"\n".into(), Some(json!({ "name": "a\nb" })));
    journal.put("gone".into(), None);
    drop(journal);
    let (_, second) = Journal::open(directory.path()).unwrap();
    assert_eq!(second.condition, Condition::Intact);
    assert_eq!(
        json!(second.records),
        json!({ "odd \"key\"\n": { "name": "a\nb" } })
    );
}

#[test]
fn an_append_cut_at_any_byte_leaves_the_state_before_it() {
    let file = three_records();
    let ends: Vec<_> = (1..=file.len())
        .filter(|end| file[end - 1] == b'\n')
        .collect();
    assert_eq!(ends.len(), 4);
    for cut in 0..=file.len() {
        let expected = match ends.iter().filter(|end| **end <= cut).count() {
            lines @ (0 | 1) => Err(format::Fault::Damaged(lines + 1)),
            2 => Ok(json!({})),
            3 => Ok(json!({ "a": 1 })),
            _ => Ok(json!({ "a": 1, "b": 2 })),
        };
        assert_eq!(
            format::read(&file[..cut]).map(|state| json!(state)),
            expected
        );
    }
}

#[test]
fn any_flipped_bit_is_noticed() {
    let file = three_records();
    // Without its last byte, the last record is merely torn.
    for bit in 0..(file.len() - 1) * 8 {
        let mut damaged = file.clone();
        damaged[bit / 8] ^= 1 << (bit % 8);
        assert!(format::read(&damaged).is_err(), "bit {bit}");
    }
}

#[test]
fn a_torn_record_does_not_spoil_the_next_run() {
    let (directory, file) = (tempfile::tempdir().unwrap(), three_records());
    fs::write(directory.path().join(FILE), &file[..file.len() - 3]).unwrap();
    let (journal, _) = Journal::open(directory.path()).unwrap();
    put_and_wait(&journal, directory.path(), "c", json!(3));
    assert_eq!(on_disk(directory.path()), Some(json!({ "a": 1, "c": 3 })));
}

#[test]
fn damaged_and_newer_files_are_set_aside_and_never_overwritten() {
    let directory = tempfile::tempdir().unwrap();
    let cases = [
        ("garbage\n", "damaged at line 1", "state.aside-1"),
        ("bierd state 2\nanything", "newer bierd", "state.aside-2"),
    ];
    for (text, cause, name) in cases {
        fs::write(directory.path().join(FILE), text).unwrap();
        let (_, recovered) = Journal::open(directory.path()).unwrap();
        let Condition::SetAside(message) = recovered.condition else {
            panic!("{recovered:?}");
        };
        assert!(
            message.contains(cause) && message.contains(name),
            "{message}"
        );
    }
    for (text, _, name) in cases {
        assert_eq!(
            fs::read_to_string(directory.path().join(name)).unwrap(),
            text
        );
    }
}

#[test]
fn a_second_agent_is_refused_while_the_first_lives() {
    let directory = tempfile::tempdir().unwrap();
    let first = Journal::open(directory.path()).unwrap();
    let refusal = Journal::open(directory.path()).err().unwrap().to_string();
    assert!(refusal.contains("already running"), "{refusal}");
    drop(first);
    eventually("freed", || Journal::open(directory.path()).is_ok());
}

#[test]
fn changes_are_appended_and_the_file_stays_near_the_size_of_the_state() {
    let directory = tempfile::tempdir().unwrap();
    let (journal, _) = Journal::open(directory.path()).unwrap();
    let file = || fs::metadata(directory.path().join(FILE)).unwrap();
    put_and_wait(&journal, directory.path(), "a", json!(0));
    let first = file().ino();
    put_and_wait(&journal, directory.path(), "a", json!(1));
    assert_eq!(file().ino(), first);
    for letter in ["b", "c", "d", "e", "f", "g", "h", "i", "j", "k"] {
        put_and_wait(
            &journal,
            directory.path(),
            "a",
            json!(letter.repeat(300_000)),
        );
        assert!(file().len() < 2_000_000);
    }
}

#[test]
fn a_full_disk_is_a_problem_until_there_is_room_and_loses_nothing() {
    let directory = tempfile::tempdir().unwrap();
    fs::write(directory.path().join(FILE), three_records()).unwrap();
    symlink("/dev/full", directory.path().join("state.new")).unwrap();
    let (journal, _) = Journal::open(directory.path()).unwrap();
    journal.put("c".into(), Some(json!(3)));
    eventually("an alarm", || {
        journal
            .problem()
            .is_some_and(|it| it.contains("No space left"))
    });
    eventually("recovery", || journal.problem().is_none());
    drop(journal);
    assert_eq!(
        on_disk(directory.path()),
        Some(json!({ "a": 1, "b": 2, "c": 3 }))
    );
}

#[test]
fn a_stuck_disk_holds_up_no_change_and_queues_each_key_once() {
    let directory = tempfile::tempdir().unwrap();
    // Opening a FIFO blocks until it has a reader.
    let fifo = directory.path().join("state.new");
    nix::unistd::mkfifo(&fifo, nix::sys::stat::Mode::S_IRWXU).unwrap();
    let (journal, _) = Journal::open(directory.path()).unwrap();
    (0..10_000).for_each(|count| journal.put("a".into(), Some(json!(count))));
    assert!(journal.mailbox.waiting() <= 1 && on_disk(directory.path()).is_none());
    fs::read(fifo).unwrap();
    eventually("written", || {
        on_disk(directory.path()) == Some(json!({ "a": 9999 }))
    });
}

impl Journal {
    fn put(&self, key: String, value: Option<Value>) {
        self.put_all([(key, value.as_ref().and_then(Json::of))]);
    }
}

/// A child has such a copy from its fork until its exec.
#[test]
fn a_copy_of_the_descriptor_does_not_keep_the_directory_locked() {
    let directory = tempfile::tempdir().unwrap();
    let held = lock(directory.path()).unwrap();
    let _copy = held.try_clone().unwrap();
    assert!(lock(directory.path()).is_err());
    drop(held);
    lock(directory.path()).unwrap();
}
