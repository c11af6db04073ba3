"""Draw the README's figure, from the fit that it prints.

Data: Brader, Valentino and Suhay (2008).
"""

from pathlib import Path

import statsmed

data = statsmed.datasets.load_framing()
model = statsmed.MinimalWeightsMediation.from_formula(
    "immigr ~ age + educ + gender + income", data, treatment="treat", mediators="emo + p_harm"
)
labels = {
    "treat": "News story",
    "p_harm": "Perceived harm",
    "emo": "Negative feeling",
    "immigr": "Opposition to immigration",
    "ATE": "Total (ATE)",
    "NDE0": "Direct (NDE0)",
    "NIE1": "Indirect (NIE1)",
}
figure = model.fit().plot_diagram(labels=labels, digits=2)
figure.savefig(Path(__file__).with_name("framing.png"), dpi=110)
