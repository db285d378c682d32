//! `far setup`, on a scratch root and in the guest.

use std::fs;
use std::os::unix::fs::PermissionsExt;
use std::os::unix::process::CommandExt;
use std::process::Command;

use far_tests::{Job, Outcome, artifact, far, guest, run};
use tempfile::TempDir;

/// A system whose device is a plain file.
struct Root(TempDir);

impl Root {
    fn new() -> Self {
        let root = tempfile::tempdir().unwrap();
        fs::set_permissions(&root, fs::Permissions::from_mode(0o755)).unwrap();
        let root = Self(root);
        root.shell("mkdir dev; install -m 600 /dev/null dev/userfaultfd");
        root
    }

    fn shell(&self, script: &str) -> String {
        run(Command::new("sh").args(["-ec", script]).current_dir(&self.0)).succeeded().stdout
    }

    fn setup(&self, far: &mut Command, flags: &str) -> Outcome {
        run(far
            .arg("setup")
            .arg("--root")
            .arg(self.0.path())
            .args(flags.split_whitespace())
            .stdin(std::process::Stdio::null()))
    }

    fn state(&self) -> String {
        self.shell("find . -type f | sort | xargs getfacl -n")
    }
}

#[test]
fn grants_add_up_and_undo_leaves_what_was_there() {
    let root = Root::new();
    let setup = |flags| root.setup(far().env("SUDO_UID", "1234"), flags).succeeded().stdout;
    for earlier in ["true", "setfacl -m u:99:rw dev/userfaultfd"] {
        root.shell(earlier);
        let before = root.state();
        let plan = setup("--dry-run");
        assert!(
            plan.contains("user 1234") && plan.contains("rules.d") && plan.contains("exploit"),
            "{plan}"
        );
        assert_eq!(root.state(), before);
        assert!(setup("").starts_with(&plan) && setup("").contains("already"));
        setup("--group 77 --user nobody");
        setup("--undo --user 1234");
        let state = root.state();
        assert!(
            state.contains("user:65534:rw-\n")
                && state.contains("group:77:rw-\n")
                && !state.contains("1234"),
            "{state}"
        );
        setup("--undo");
        assert!(root.state() == before && setup("--undo").contains("nothing to undo"));
    }
}

#[test]
fn a_mistake_gets_one_line_and_changes_nothing() {
    let (root, copies) = (Root::new(), Job::unprivileged(""));
    let before = root.state();
    let mut ordinary = Command::new(copies.provide(&artifact("far")));
    let attempts = [
        (root.setup(&mut far(), "--user no-such-user"), "no user"),
        (root.setup(&mut far(), "--group 4294967295"), "no group"),
        (root.setup(far().env_remove("SUDO_UID"), ""), "--user or --group"),
        (root.setup(ordinary.uid(65534), ""), "sudo far setup"),
        (Root(tempfile::tempdir().unwrap()).setup(&mut far(), "--user 1"), "Linux 6.1"),
    ];
    for (Outcome { status, stdout, stderr, .. }, cause) in attempts {
        assert!(
            !status.success()
                && stdout.is_empty()
                && stderr.lines().count() == 1
                && stderr.contains(cause),
            "{stderr}"
        );
    }
    assert_eq!(root.state(), before);
}

/// A boot is played by making the device as the kernel does, and running what the udev rule runs.
#[test]
fn it_gives_full_access_that_a_boot_restores() {
    let script = r#"
        cp $FAR /run; chmod 755 /run; cd /
        mkdir /run/etc; cp /etc/passwd /etc/group /run/etc; mount --bind /run/etc /etc
        can_open() { setpriv --reuid=65534 --regid=65534 --clear-groups sh -c ': <>/dev/userfaultfd' 2>/dev/null && echo yes || echo no; }
        can_open
        /run/far setup --user nobody >/dev/null
        setpriv --reuid=65534 --regid=65534 --clear-groups /run/far doctor mem: | grep userfaultfd
        setfacl -b /dev/userfaultfd; chmod 600 /dev/userfaultfd; can_open
        rule=$(sed -n 's/.*RUN+="\(.*\)"/\1/p' /etc/udev/rules.d/*far*)
        $rule; can_open
        chmod 600 /dev/userfaultfd; $rule; can_open
        /run/far setup --undo >/dev/null; can_open
        stat -c %a /dev/userfaultfd; find /etc -name '*far*'"#;
    let expected =
        "no\nok   userfaultfd  full access, through /dev/userfaultfd\nno\nyes\nyes\nno\n600\n";
    assert_eq!(guest(script).succeeded().stdout, expected);
}
