//! Following policy files on a real file system. Each test reads every update in turn, so one
//! that should never have been sent fails it.

use std::fs::{self, File};
use std::io::Write;
use std::os::unix::fs::symlink;
use std::path::PathBuf;
use std::thread::sleep;
use std::time::{Duration, Instant};

use crate::{assert_says, document};
use culvert::source::{Update, files};
use tempfile::TempDir;
use tokio::sync::mpsc::{UnboundedReceiver, unbounded_channel};

/// Long enough for the watcher to see a temporary state. No result depends on it.
const GLANCE: Duration = Duration::from_millis(50);

struct Disk(TempDir);

impl Disk {
    fn with(files: &[(&str, &str)]) -> Self {
        let disk = Self(tempfile::tempdir().unwrap());
        files.iter().for_each(|(path, text)| disk.write(path, text));
        disk
    }

    fn at(&self, path: &str) -> PathBuf {
        self.0.path().join(path)
    }

    fn write(&self, path: &str, text: &str) {
        fs::create_dir_all(self.at(path).parent().unwrap()).unwrap();
        fs::write(self.at(path), text).unwrap();
    }

    fn rename(&self, from: &str, to: &str) {
        fs::rename(self.at(from), self.at(to)).unwrap();
    }

    fn link(&self, path: &str, target: &str) {
        symlink(target, self.at("link")).unwrap();
        self.rename("link", path);
    }

    /// Starts the source, and checks the set that it has sent by the time it returns.
    fn follow(&self, path: &str, first: &str) -> Sets {
        let (sender, mut updates) = unbounded_channel();
        files::start(vec![self.at(path)], sender).unwrap();
        assert_eq!(summary(updates.try_recv().unwrap()), first);
        Sets(updates)
    }
}

struct Sets(UnboundedReceiver<Update>);

impl Sets {
    fn next(&mut self) -> String {
        let deadline = Instant::now() + Duration::from_secs(60);
        while self.0.is_empty() && Instant::now() < deadline {
            sleep(Duration::from_millis(1));
        }
        summary(self.0.try_recv().expect("an update"))
    }

    /// The next set that comes with no error. Until then only `kept` may be sent.
    fn next_good(&mut self, kept: &str) -> String {
        std::iter::repeat_with(|| self.next()).find(|set| *set != format!("{kept} error")).unwrap()
    }
}

/// Such as `a1 b2 error`: each policy with its number of rules.
fn summary(update: Update) -> String {
    let Update::Policies { policies, errors, .. } = update else { panic!("{update:?}") };
    let words = policies.iter().map(|policy| format!("{}{}", policy.id, policy.rules.len()));
    Vec::from_iter(words.chain((errors > 0).then(|| "error".to_owned()))).join(" ")
}

fn policy(name: &str, rules: usize) -> String {
    document(name, &format!("deny:\n{}", "- ports: [25]\n".repeat(rules)))
}

#[test]
fn a_first_start_fails_on_a_bad_empty_or_missing_file() {
    let disk = Disk::with(&[("d/bad.yaml", "kind: ["), ("empty.yaml", "")]);
    for (path, reason) in [
        ("d", "invalid YAML"),
        ("empty.yaml", "no policy"),
        ("no", "No such"),
        ("/dev/null", "not a file"),
    ] {
        let error = files::start(vec![disk.at(path)], unbounded_channel().0).unwrap_err();
        assert_says(&error.to_string(), reason);
    }
}

#[test]
fn a_folder_may_start_empty_and_only_real_changes_are_sent() {
    let disk = Disk::with(&[("d/notes.txt", "")]);
    let mut sets = disk.follow("d", "");
    disk.write("d/a.yaml", &policy("a", 1));
    assert_eq!(sets.next_good(""), "a1");
    disk.write("d/.a.yaml.tmp", &format!("# a comment\n{}", policy("a", 1)));
    disk.rename("d/.a.yaml.tmp", "d/a.yaml");
    sleep(GLANCE);
    disk.write("d/b.yaml", &policy("b", 2));
    assert_eq!(sets.next(), "a1 b2");
}

#[test]
fn a_broken_emptied_or_duplicated_policy_keeps_the_last_good_set() {
    let disk = Disk::with(&[("d/a.yaml", &policy("a", 1)), ("d/b.yaml", &policy("b", 1))]);
    let mut sets = disk.follow("d", "a1 b1");
    for bad in ["kind: [", "", "# only the heading\n", &policy("b", 2)] {
        disk.write("d/a.yaml", bad);
        assert_eq!(sets.next(), "a1 b1 error", "{bad:?}");
        disk.write("d/a.yaml", &policy("a", 1));
        assert_eq!(sets.next_good("a1 b1"), "a1 b1");
    }
}

#[test]
fn a_valid_first_half_of_a_file_is_never_applied() {
    for path in ["d", "d/a.yaml"] {
        let disk = Disk::with(&[("d/a.yaml", &policy("a", 1))]);
        let mut sets = disk.follow(path, "a1");
        let mut file = File::create(disk.at("d/a.yaml")).unwrap();
        file.write_all(policy("a", 0).as_bytes()).unwrap();
        sleep(GLANCE * 4);
        file.write_all(b"  - ports: [1]\n  - ports: [2]\n").unwrap();
        drop(file);
        assert_eq!(sets.next_good("a1"), "a2");
    }
}

#[test]
fn a_named_file_that_goes_missing_keeps_its_policies() {
    let disk = Disk::with(&[("a.yaml", &policy("a", 1))]);
    let mut sets = disk.follow("a.yaml", "a1");
    disk.rename("a.yaml", "a.yaml~");
    assert_eq!(sets.next(), "a1 error");
    disk.write("a.yaml", &policy("a", 2));
    assert_eq!(sets.next_good("a1"), "a2");
}

#[test]
fn a_deleted_policy_stays_until_its_replacement_has_arrived_and_is_then_removed() {
    let disk = Disk::with(&[("d/a.yaml", &policy("a", 1)), ("next", &policy("b", 1))]);
    let mut sets = disk.follow("d", "a1");
    disk.rename("next", "d/a.yaml");
    assert_eq!([sets.next(), sets.next()], ["a1 b1", "b1"]);
    fs::remove_file(disk.at("d/a.yaml")).unwrap();
    assert_eq!(sets.next(), "");
}

#[test]
fn an_empty_list_removes_the_last_policy_of_a_named_file() {
    let disk = Disk::with(&[("a.yaml", &policy("a", 1))]);
    let mut sets = disk.follow("a.yaml", "a1");
    disk.write("a.yaml", "{kind: List, items: []}");
    assert_eq!(sets.next_good("a1"), "");
}

#[test]
fn a_config_map_changes_all_its_files_at_once() {
    let disk = Disk::with(&[]);
    let publish = |version: usize| {
        for name in ["a", "b"] {
            disk.write(&format!("d/..{version}/{name}.yaml"), &policy(name, version));
        }
        disk.link("d/..data", &format!("..{version}"));
    };
    publish(0);
    for name in ["a", "b"] {
        disk.link(&format!("d/{name}.yaml"), &format!("..data/{name}.yaml"));
    }
    let (mut folder, mut file) = (disk.follow("d", "a0 b0"), disk.follow("d/a.yaml", "a0"));
    for version in 1..20 {
        publish(version);
        fs::remove_dir_all(disk.at(&format!("d/..{}", version - 1))).unwrap();
        assert_eq!(folder.next(), format!("a{version} b{version}"));
        assert_eq!(file.next(), format!("a{version}"));
    }
}

#[test]
fn a_replaced_folder_is_followed() {
    let disk = Disk::with(&[("etc/d/a.yaml", &policy("a", 1)), ("new/d/a.yaml", &policy("a", 2))]);
    let mut sets = disk.follow("etc/d", "a1");
    disk.rename("etc", "old");
    sleep(GLANCE);
    disk.rename("new", "etc");
    assert_eq!(sets.next_good("a1"), "a2");
    disk.write("etc/d/a.yaml", &policy("a", 3));
    assert_eq!(sets.next_good("a2"), "a3");
}
