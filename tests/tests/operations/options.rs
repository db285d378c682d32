//! Keeps `docs/options.md` in step with the program, in both directions.

use std::collections::BTreeSet;
use std::fs;

use far_config::{JOB_VARIABLE, KEY_VARIABLE, OPTIONS};
use far_tests::{Job, far, repository, run};

use crate::{keep, top_of};

/// The rows of the tables under one heading.
fn rows(heading: &str) -> Vec<String> {
    let manual = fs::read_to_string(repository().join("docs/options.md")).unwrap();
    let section = manual.split("\n## ").find(|it| it.starts_with(&format!("{heading}\n")));
    let lines = section.unwrap_or_else(|| panic!("docs/options.md lacks {heading}")).lines();
    lines.filter(|line| line.starts_with("| `")).map(str::to_owned).collect()
}

/// The first word of each.
fn names(heading: &str) -> BTreeSet<String> {
    rows(heading).iter().map(|row| row[3..].split(['`', ' ']).next().unwrap().into()).collect()
}

fn help(arguments: &[&str]) -> String {
    run(far().args(arguments).arg("--help")).succeeded().stdout
}

#[test]
fn every_flag_of_every_command_is_listed() {
    let overview = help(&[]);
    let listing = overview.lines().skip_while(|line| *line != "Commands:").skip(1);
    let commands = listing.map_while(|line| line.split_whitespace().next());
    let commands = Vec::from_iter(commands.filter(|&name| name != "help"));
    assert!(commands.contains(&"limit"), "{overview}");
    for command in commands {
        let text = help(&[command]);
        let first_words = text.lines().filter_map(|line| line.split_whitespace().next());
        let flags =
            BTreeSet::from_iter(first_words.filter(|it| it.starts_with("--")).map(String::from));
        let mut listed = names(&format!("far {command}"));
        listed.retain(|name| name.starts_with("--"));
        assert_eq!(listed, flags, "far {command}");
    }
}

#[test]
fn every_option_has_its_variable_and_its_default() {
    let rows = rows("far run");
    for option in OPTIONS {
        let value = option.value_name.map(|name| format!(" {}", name.replace('|', "\\|")));
        let default =
            option.help.split_once("[default: ").map(|(_, rest)| rest.trim_end_matches(']'));
        let (name, value, variable) = (option.name, value.unwrap_or_default(), option.variable());
        let start = format!("| `--{name}{value}` | `{variable}` | {} |", default.unwrap_or("off"));
        assert!(rows.iter().any(|row| row.starts_with(&start)), "no row starts with {start}");
    }
    assert!(
        names("Other variables")
            .is_superset(&[KEY_VARIABLE, JOB_VARIABLE].map(String::from).into())
    );
}

#[test]
fn every_json_key_is_listed() {
    let keys = |object: &serde_json::Value| {
        BTreeSet::from_iter(object.as_object().unwrap().keys().cloned())
    };
    let outcome = keep(Job::new(""), ["4", "idle"], |_, pid| {
        assert_eq!(names("Keys of far top --json"), keys(&top_of(pid)));
    });
    assert_eq!(names("Keys of --stats-json"), keys(&outcome.stats));
}
