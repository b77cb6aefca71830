"""Time svy-sae, in its own interpreter, on the Parquet files of a folder. See ``unit.py``."""

import sys
import time


def main(folder, covariates):
    import polars as pl
    import svy_sae

    survey, census = (pl.read_parquet(f"{folder}/{name}.parquet") for name in ("survey", "census"))
    kinds = svy_sae.Indicator

    def run(reps):
        start = time.perf_counter(), time.process_time()
        svy_sae.UnitLevel(survey).ebp(
            "income",
            x=covariates,
            area="area",
            pop_data=census,
            transformation="log",
            indicators=[kinds.MEAN, kinds.POVERTY_HEADCOUNT, kinds.POVERTY_GAP],
            threshold=300.0,
            n_mc=50,
            n_reps=reps,
            rstate=1,
        )
        return time.perf_counter() - start[0], time.process_time() - start[1]

    # The first call compiles, which is not counted.
    run(20)
    print(*(seconds / 20 for seconds in run(20)))


if __name__ == "__main__":
    main(sys.argv[1], sys.argv[2:])
