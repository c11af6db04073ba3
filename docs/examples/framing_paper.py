"""The paper's own application: 19 covariate terms and three mediators, by every method.

Data: Brader, Valentino and Suhay (2008).
"""

import statsmed

data = statsmed.datasets.load_framing()
terms = statsmed.sieve(data, ["age", "educ_score", "income", "gender"], degree=3, interactions=3)
model = statsmed.MinimalWeightsMediation.from_formula(
    f"anti_info ~ {terms} - I(age ** 3)",
    data,
    treatment="treat",
    mediators=["p_harm", "emo", "anx_score"],
)
print(model.fit().summary())
print(model.compare().summary())
