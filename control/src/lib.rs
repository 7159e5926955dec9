//! Configuration, the adaptation thread and the control socket.
