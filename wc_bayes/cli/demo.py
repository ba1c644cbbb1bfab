"""`wc-bayes demo`."""

from argparse import Namespace
from pathlib import Path

from wc_bayes.cli.digits import rounded_forecast
from wc_bayes.cli.process import tell, use_compilation_cache
from wc_bayes.estimator.regressor import WeightCaster
from wc_bayes.files.examples import load_co2
from wc_bayes.files.output import atomic_write, write_csv

DEMO_CUT = "1992-01-01"
DEMO_LIMIT = 365


def demo(arguments: Namespace) -> None:
    from matplotlib.figure import Figure

    from wc_bayes.report import plot_forecast, write_report
    from wc_bayes.report.rendering import WIDE

    use_compilation_cache()
    folder, record = Path(arguments.out).expanduser(), load_co2()
    folder.mkdir(parents=True, exist_ok=True)
    past, future = record[record["date"] < DEMO_CUT], record[record["date"] >= DEMO_CUT]
    tell("Fitting weekly CO2 at Mauna Loa up to 1991.")
    model = WeightCaster().fit(past[["date"]], past["co2"])
    model.save(folder / "model.npz")
    forecast = future.join(rounded_forecast(model.predict_frame(future)))
    with atomic_write(folder / "forecast.csv") as file:
        write_csv(forecast, file)
    figure = Figure(WIDE, layout="constrained")
    plot_forecast(model, future, future["co2"], ax=figure.subplots()).set(xlabel="", ylabel="CO2 at Mauna Loa (ppm)")
    with atomic_write(folder / "forecast.png") as file:
        figure.savefig(file, format="png", dpi=150)
    error = ((forecast["mean"] - forecast["co2"]) ** 2).mean() ** 0.5
    held = forecast["co2"].between(forecast["lower"], forecast["upper"]).mean()
    print(f"1992 to 2001: the RMSE was {error:.2f} ppm, and the 90% interval held {held:.0%} of the weeks.")
    tell("Backtesting for the report.")
    write_report(model, folder / "report.html", to=future["date"].max(), limit=DEMO_LIMIT)
    tell(f"Wrote forecast.png, forecast.csv, report.html and model.npz to {folder}")
