//! The circuits' shaper against the sharing rule, through disturbances.

mod cases;
mod random;
mod rig;
