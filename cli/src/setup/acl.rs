//! A file's access control list, in the kernel's own format. `setfacl` is often not installed.

use std::collections::{BTreeMap, BTreeSet};
use std::io;
use std::os::unix::fs::MetadataExt;
use std::path::Path;

use super::grants::Grantee;

const ATTRIBUTE: &str = "system.posix_acl_access";
const VERSION: u32 = 2;
const READ_WRITE: u16 = 0o6;

/// An entry's tag and id. The kernel wants them in this order.
type Key = (u16, u32);
const NO_ID: u32 = u32::MAX;
const OWNER: Key = (0x01, NO_ID);
const USER_TAG: u16 = 0x02;
const OWNING_GROUP: Key = (0x04, NO_ID);
const GROUP_TAG: u16 = 0x08;
const MASK: Key = (0x10, NO_ID);
const OTHERS: Key = (0x20, NO_ID);

#[derive(Clone, PartialEq)]
pub struct Acl(BTreeMap<Key, u16>);

impl Acl {
    /// For a file that has none, the one that its mode amounts to.
    pub fn read(path: &Path) -> io::Result<Self> {
        let mode = path.metadata()?.mode() as u16;
        let Some(bytes) = xattr::get(path, ATTRIBUTE)? else {
            return Ok(Self(
                [(OWNER, mode >> 6 & 7), (OWNING_GROUP, mode >> 3 & 7), (OTHERS, mode & 7)].into(),
            ));
        };
        let entry = |&[a, b, c, d, e, f, g, h]: &[u8; 8]| {
            (
                (u16::from_le_bytes([a, b]), u32::from_le_bytes([e, f, g, h])),
                u16::from_le_bytes([c, d]),
            )
        };
        Ok(Self(
            bytes
                .get(size_of_val(&VERSION)..)
                .unwrap_or_default()
                .as_chunks()
                .0
                .iter()
                .map(entry)
                .collect(),
        ))
    }

    /// The kernel keeps one that names nobody as a plain mode.
    pub fn write(&self, path: &Path) -> io::Result<()> {
        let mut bytes = Vec::from(VERSION.to_le_bytes());
        for (&(tag, id), permissions) in &self.0 {
            bytes.extend([tag.to_le_bytes(), permissions.to_le_bytes()].as_flattened());
            bytes.extend(id.to_le_bytes());
        }
        xattr::set(path, ATTRIBUTE, &bytes)
    }

    /// With entries for `grantees`, or without. Those of others stay.
    pub fn changed(&self, grantees: &BTreeSet<Grantee>, allowed: bool) -> Self {
        let mut entries = self.0.clone();
        for grantee in grantees {
            let key = match *grantee {
                Grantee::User(id) => (USER_TAG, id),
                Grantee::Group(id) => (GROUP_TAG, id),
            };
            if allowed {
                entries.insert(key, READ_WRITE);
                let mask = entries.get(&MASK).or(entries.get(&OWNING_GROUP)).copied().unwrap_or(0);
                entries.insert(MASK, mask | READ_WRITE);
            } else if entries.remove(&key).is_some() && entries.keys().all(|&(_, id)| id == NO_ID) {
                entries.remove(&MASK);
            }
        }
        Self(entries)
    }
}
