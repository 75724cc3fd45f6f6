//! Images with several partitions, and servers with several threads.

mod images;
mod threads;
