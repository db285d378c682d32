//! A mistake on the command line, in one line.

use clap::error::{Error, ErrorKind};

/// Clap's complaint and its tip without the usage text, and then where to read more.
pub fn one_line(error: &Error, subcommand: Option<&str>) -> String {
    if error.kind() == ErrorKind::DisplayHelpOnMissingArgumentOrSubcommand {
        return "no command; try `far run -- COMMAND...`, or `far --help` for the others".into();
    }
    let text = error.render().to_string();
    // How to pass a misspelt flag on as a value is not what its typist wants to know.
    let text =
        Vec::from_iter(text.lines().filter(|line| !line.contains("tip: to pass"))).join("\n");
    let is_general = |part: &&str| part.starts_with("Usage:") || part.starts_with("For more");
    let parts = text.split("\n\n").filter(|part| !is_general(part)).map(|part| {
        let words = part.split_whitespace().filter(|word| !["error:", "tip:"].contains(word));
        Vec::from_iter(words).join(" ")
    });
    let command = subcommand.map_or("far".into(), |name| format!("far {name}"));
    let help = format!("see `{command} --help`");
    crate::output::printable(&Vec::from_iter(parts.chain([help])).join("; "))
}
