# Rscript lidar_lidr.R FOLDER OUT normalise|as_is CORES: sylvest's default metrics on 16 m cells, by lidR.
suppressMessages({library(lidR); library(future)})
arguments <- commandArgs(TRUE)
plan(multicore, workers = as.integer(arguments[4]))
set_lidr_threads(1L)

default_metrics <- function(z) {
  h <- z[z >= 1.3 - 1e-9]
  values <- numeric(23)
  if (length(h)) {
    d <- h - mean(h)
    m2 <- mean(d^2)
    q <- quantile(h, c(0.1, 0.25, 0.5, 0.75, 0.9, 0.95), names = FALSE)
    shape <- if (m2 > 1e-12) c(sd(h), sd(h) / mean(h), mean(d^3) / m2^1.5, mean(d^4) / m2^2) else numeric(4)
    layers <- tabulate(findInterval(h + 1e-9, 1.3 + 0:9 * (q[6] - 1.3) / 10), 10)
    values <- c(length(h) / length(z), max(h), mean(h), shape, q, rev(cumsum(rev(layers))) / length(z))
  }
  setNames(as.list(c(length(z), values)), paste0("m", 1:24))
}

# One pass over each file and its buffer, with nothing written in between: lidR's fastest way.
per_chunk <- function(las, normalise, default_metrics) {
  if (normalise) las <- normalize_height(las, tin())
  pixel_metrics(las, ~default_metrics(Z), 16)
}

catalog <- readLAScatalog(arguments[1], select = "xyzc", filter = "-drop_class 7 18 -drop_withheld", progress = FALSE)
opt_chunk_buffer(catalog) <- 16
raster <- catalog_map(catalog, per_chunk, normalise = arguments[3] == "normalise", default_metrics = default_metrics,
                      .options = list(raster_alignment = 16))
terra::writeRaster(raster, arguments[2], overwrite = TRUE)
