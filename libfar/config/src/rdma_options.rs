//! What may follow the `?` of an `rdma://` URL.

use std::fmt;
use std::str::FromStr;

use super::ValueError;

/// The choices for one end of an RDMA connection. What is not given is found from the address.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct RdmaOptions {
    /// `mode=one-sided`, as against `mode=chain`.
    pub one_sided: bool,
    /// `device=mlx5_0`.
    pub device: Option<String>,
    /// `port=1`, the device's port.
    pub port: Option<u8>,
    /// `gid=3`, an index into the port's table of GIDs.
    pub gid: Option<u8>,
    /// `mtu=1024`, if it is to be less than the port's.
    pub mtu: Option<u32>,
}

impl FromStr for RdmaOptions {
    type Err = ValueError;

    fn from_str(text: &str) -> Result<Self, ValueError> {
        let mut options = Self::default();
        for option in text.split('&').filter(|option| !option.is_empty()) {
            let (name, value) = option.split_once('=').unwrap_or((option, ""));
            let (name, value) = (name.trim().to_ascii_lowercase(), value.trim());
            let byte = || value.parse().map_err(|_| ValueError::RdmaNumber(name.clone()));
            match (name.as_str(), value.to_ascii_lowercase().replace(['-', '_'], "").as_str()) {
                ("mode", "chain") => options.one_sided = false,
                ("mode", "onesided") => options.one_sided = true,
                ("mode", _) => return Err(ValueError::RdmaMode),
                ("device", _) if !value.is_empty() => options.device = Some(value.into()),
                ("port", _) => options.port = Some(byte()?),
                ("gid", _) => options.gid = Some(byte()?),
                ("mtu", _) if matches!(value, "256" | "512" | "1024" | "2048" | "4096") => {
                    options.mtu = value.parse().ok()
                }
                ("mtu", _) => return Err(ValueError::RdmaMtu),
                _ => return Err(ValueError::RdmaOption),
            }
        }
        Ok(options)
    }
}

/// With the `?`, unless there are none.
impl fmt::Display for RdmaOptions {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let options = [
            self.one_sided.then(|| "mode=one-sided".into()),
            self.device.as_ref().map(|device| format!("device={device}")),
            self.port.map(|port| format!("port={port}")),
            self.gid.map(|gid| format!("gid={gid}")),
            self.mtu.map(|mtu| format!("mtu={mtu}")),
        ];
        let mut separators = ['?'].into_iter().chain(std::iter::repeat('&'));
        options
            .iter()
            .flatten()
            .zip(&mut separators)
            .try_for_each(|(option, before)| write!(f, "{before}{option}"))
    }
}
