"""Draw the README's figure: the framing effect, split between two mediators in causal order.

Data: Brader, Valentino and Suhay (2008).
"""

from pathlib import Path

import statsmed

model = statsmed.MinimalWeightsMediation.from_formula(
    "immigr ~ age + educ + gender + income",
    statsmed.datasets.load_framing(),
    treatment="treat",
    mediators=["p_harm", "emo"],
    estimand="paths",
)
labels = {
    "treat": "News story",
    "p_harm": "Perceived harm",
    "emo": "Negative feeling",
    "immigr": "Opposition to immigration",
    "ATE": "Total effect",
    "NDE0": "Direct effect",
    "NIE1[p_harm]": "Indirect effect",
    "NIE1[emo]": "Indirect effect",
}
figure = model.fit().plot_diagram(labels=labels, digits=2)
figure.savefig(Path(__file__).with_name("framing.png"), dpi=110)
