//! Any bytes are read as each option's value, as a lackey log and as the body of a recording.

#![no_main]

use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;

use far_config::{Bytes, Config, OPTIONS};
use far_policy::replay::{Contender, Trace};

const HEADER: &[u8] = b"FARTRACE\x01\0\0\0\0\0\0\0\0\0\0\x01\0\0\0\0\0\0\0\0\0\0\0\0";

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| {
    // An option that names a file may open it.
    for option in OPTIONS.iter().filter(|option| option.value_name != Some("FILE")) {
        if let Err(error) =
            option.apply(&mut Config::default(), option.name, OsStr::from_bytes(bytes))
        {
            assert!(!error.to_string().contains(['\n', '\x1b']), "not one plain line");
        }
    }
    for file in [bytes, &[HEADER, bytes].concat()] {
        if let Ok(trace) = Trace::read(file, Bytes(1024)) {
            let fetched = |contender| trace.replay(contender, Bytes(0)).unwrap().pages_in;
            assert!(fetched(Contender::Belady) <= fetched(Contender::SampledMarb));
        }
    }
});
