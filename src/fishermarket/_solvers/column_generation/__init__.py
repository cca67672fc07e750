"""One large linear or quasilinear market, solved on the few pairs that matter."""
