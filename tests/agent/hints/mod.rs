//! Hints, through the command and through the library.

mod access;
mod caching;
mod command;
mod following;
