//! The `--position` flag, which clients and radios share.

use anyhow::{Context, Result};
use clap::Args;
use mcx_wire::location::Position;

/// Where someone is.
#[derive(Args)]
pub(crate) struct Place {
    /// Degrees north and east, such as 48.8584,2.2945
    #[arg(long, value_name = "LAT,LON", allow_hyphen_values = true, value_parser = position)]
    pub(crate) position: Option<Position>,
}

fn position(text: &str) -> Result<Position> {
    let degrees = |(north, east): (&str, &str)| Some((north.trim().parse().ok()?, east.trim().parse().ok()?));
    let (latitude, longitude) =
        text.split_once(',').and_then(degrees).context("give two numbers and a comma between")?;
    Position::new(latitude, longitude)
}
