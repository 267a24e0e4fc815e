//! `modgate demo` and `modgate simulate`, from outside.
#![cfg(test)]

mod demo;
mod network;
mod simulate;
#[path = "../support/mod.rs"]
mod support;
