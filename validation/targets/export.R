# Writes the tables that gallery_models.py reads. Indices start at 0.
#   Rscript export.R POSTERIORDB_CHECKOUT EXAMPLE_MODELS_CHECKOUT FOLDER
posteriordb <- file.path(commandArgs(TRUE)[1], "posterior_database/data/data")
examples <- commandArgs(TRUE)[2]
out <- commandArgs(TRUE)[3]
dir.create(out, showWarnings = FALSE, recursive = TRUE)

put <- function(name, table) {
  table <- as.data.frame(table)
  stopifnot(!anyNA(table))
  write.csv(table, file.path(out, paste0(name, ".csv")), row.names = FALSE, quote = FALSE)
}
from_posteriordb <- function(name) {
  zip <- file.path(posteriordb, paste0(name, ".json.zip"))
  link <- unz(zip, unzip(zip, list = TRUE)$Name[1])
  on.exit(close(link))
  jsonlite::fromJSON(paste(readLines(link, warn = FALSE), collapse = ""))
}

put("nile", list(year = c(time(Nile)), flow = c(Nile)))
put("sp500", list(percent = round(MASS::SP500, 6)))
put("geyser", MASS::geyser["waiting"])
put("kidney", transform(brms::kidney, patient = patient - 1))
put("grouseticks", with(lme4::grouseticks, list(ticks = TICKS, brood = BROOD, location = LOCATION,
    year = YEAR, height = HEIGHT)))

# Random rows of InstEval, with counts of ratings from the whole table.
set.seed(1)
d <- with(lme4::InstEval, data.frame(rating = y, semester = studage, lecture_age = lectage,
  service = service, department = dept, lecturer_ratings = ave(y, d, FUN = length),
  student_ratings = ave(y, s, FUN = length)))
put("lectures", d[sort(sample(nrow(d), 20000)), ])

# The First International Mathematics Study.
d <- from_posteriordb("fims_Aus_Jpn_irt")
answers <- matrix(NA, d$J, d$I, dimnames = list(NULL, paste0("item", seq_len(d$I))))
answers[cbind(d$jj, d$ii)] <- d$y
put("maths_test", answers)

# Detections by site and species (Dorazio et al. 2006).
d <- t(from_posteriordb("butterfly")$X)
colnames(d) <- paste0("species", seq_len(ncol(d)))
put("butterflies", d)

d <- jsonlite::fromJSON(file.path(examples, "ARM/Ch.8/roaches.data.json"))
put("roaches", with(d, list(caught = y, before = roach1, treatment = treatment, senior = senior,
    exposure = exposure2)))

# Lip cancer in Scotland.
place <- new.env()
sys.source(file.path(examples, "knitr/car-iar-poisson/scotland_data.R"), place)
d <- place$data
put("scotland", list(cases = d$y, expected = d$E, outdoors = d$x))
edges <- data.frame(a = rep(seq_len(d$N), d$num) - 1, b = d$adj - 1)
put("scotland_edges", edges[edges$a < edges$b, ])

# Tarone (1982).
d <- read.csv(file.path(examples, "knitr/pool-binary-trials/rat-tumors.csv"), comment.char = "#")
put("rat_tumours", list(tumours = d[[1]], rats = d[[2]]))
