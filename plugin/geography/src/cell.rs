//! A quadtree over latitude and longitude. A cell's name begins with its parent's, so a scan by prefix reads a cell of
//! any size. Names are stored, and can never change.

use std::fmt::{self, Write};

use mcx_wire::location::Position;

use crate::Bounds;

/// Level 0 is the globe, and each level halves the height and the width.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Cell {
    level: u8,
    row: u32,
    column: u32,
}

fn row(latitude: f64, level: u8) -> u32 {
    (((latitude + 90.0) / 180.0 * f64::from(1 << level)) as u32).min((1 << level) - 1)
}

/// It counts on past the date line.
fn column(longitude: f64, level: u8) -> i64 {
    ((longitude + 180.0) / 360.0 * f64::from(1 << level)).floor() as i64
}

impl Cell {
    /// About 76 m high, and 153 m wide at the equator.
    pub const FINEST: u8 = 18;

    /// The cell of this level in which a position lies.
    pub fn at(position: Position, level: u8) -> Self {
        Self::new(level, row(position.latitude, level), column(position.longitude, level))
    }

    fn new(level: u8, row: u32, column: i64) -> Self {
        Self { level, row, column: column.rem_euclid(1 << level) as u32 }
    }

    /// Cells that cover a box: those of the first of these levels that needs no more than `most`, else the globe.
    pub fn covering(bounds: Bounds, levels: impl IntoIterator<Item = u8>, most: usize) -> Vec<Self> {
        let at_level = |level: u8| {
            let rows = row(bounds.south, level)..row(bounds.north, level) + 1;
            let first = column(bounds.west, level);
            let columns = first..(column(bounds.east, level) + 1).min(first + (1 << level));
            let cells = rows.clone().flat_map(|row| columns.clone().map(move |column| Self::new(level, row, column)));
            (rows.len() as i64 * (columns.end - first) <= most as i64).then(|| cells.collect())
        };
        levels.into_iter().find_map(at_level).unwrap_or_else(|| vec![Self::new(0, 0, 0)])
    }
}

/// One digit from 0 to 3 for each level.
impl fmt::Display for Cell {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        let digit = |bit: u8| char::from(b'0' + ((self.row >> bit & 1) << 1 | self.column >> bit & 1) as u8);
        for bit in (0..self.level).rev() {
            formatter.write_char(digit(bit))?;
        }
        Ok(())
    }
}
