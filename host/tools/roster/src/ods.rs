//! The merged ranges of an OpenDocument spreadsheet, which the workbook library does not give.

use std::io::{BufReader, Read};

use anyhow::Result;
use calamine::Dimensions;
use quick_xml::events::{BytesStart, Event};

/// Those of each sheet in turn, from `content.xml`.
pub(crate) fn merged_ranges(content: impl Read) -> Result<Vec<Vec<Dimensions>>> {
    let mut reader = quick_xml::Reader::from_reader(BufReader::new(content));
    let mut sheets = Vec::<Vec<_>>::new();
    let mut buffer = Vec::new();
    let mut row = 0u32;
    let mut next_row = 0u32;
    let mut column = 0u32;
    loop {
        buffer.clear();
        let element = match reader.read_event_into(&mut buffer)? {
            Event::Start(element) | Event::Empty(element) => element,
            Event::Eof => return Ok(sheets),
            _ => continue,
        };
        match element.name().as_ref() {
            "table:table" => {
                sheets.push(Vec::new());
                next_row = 0;
            }
            "table:table-row" => {
                row = next_row;
                column = 0;
                next_row = row.saturating_add(count(&element, "table:number-rows-repeated")?);
            }
            "table:table-cell" | "table:covered-table-cell" => {
                let bottom = row.saturating_add(count(&element, "table:number-rows-spanned")? - 1);
                let right = column.saturating_add(count(&element, "table:number-columns-spanned")? - 1);
                if let Some(ranges) = sheets.last_mut().filter(|_| (bottom, right) != (row, column)) {
                    ranges.push(Dimensions::new((row, column), (bottom, right)));
                }
                column = column.saturating_add(count(&element, "table:number-columns-repeated")?);
            }
            _ => {}
        }
    }
}

/// At least 1.
fn count(element: &BytesStart, attribute: &str) -> Result<u32> {
    let Some(attribute) = element.try_get_attribute(attribute)? else { return Ok(1) };
    Ok(attribute.value.parse::<u32>()?.max(1))
}
