mod law;
mod sampling;
