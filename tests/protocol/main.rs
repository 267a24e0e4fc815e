//! The protocol layer against the standard: checksums, framings, length and match rules, and bad lines.
#![cfg(test)]

mod bad_lines;
mod checksums;
mod cuts;
mod exchanges;
mod framings;
mod line_times;
mod rules;
mod support;
