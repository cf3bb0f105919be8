# Rscript lidar_lidr.R FOLDER OUT normalise|as_is CORES: the first 24 of sylvest's 48 default metrics, by lidR.
suppressMessages(library(lidR))
arguments <- commandArgs(TRUE)
set_lidr_threads(1L)
options(lidR.progress = FALSE)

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

# One pass over each file and its buffer, with nothing written in between, and a process on each core.
one_file <- function(i) {
  box <- unlist(catalog@data[i, c("Min.X", "Min.Y", "Max.X", "Max.Y"), drop = TRUE])
  box <- c(floor(box[1:2] / 16), ceiling(box[3:4] / 16)) * 16
  reach <- box + c(-1, -1, 1, 1) * if (normalise) 16 else 0.005
  las <- clip_rectangle(catalog, reach[1], reach[2], reach[3], reach[4])
  if (normalise) las <- normalize_height(las, tin())
  terra::wrap(terra::crop(pixel_metrics(las, ~default_metrics(Z), 16), terra::ext(box[c(1, 3, 2, 4)])))
}

normalise <- arguments[3] == "normalise"
catalog <- readLAScatalog(arguments[1], select = "xyzc", filter = "-drop_class 7 18 -drop_withheld", progress = FALSE)
parts <- parallel::mclapply(seq_len(nrow(catalog)), one_file, mc.cores = as.integer(arguments[4]))
invisible(terra::merge(terra::sprc(lapply(parts, terra::unwrap)), filename = arguments[2], overwrite = TRUE))
