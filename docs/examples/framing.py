"""Does a news story's framing change attitudes to immigration through fear and perceived harm?

Data: Brader, Valentino and Suhay (2008).
"""

import statsmed

data = statsmed.datasets.load_framing()
model = statsmed.MinimalWeightsMediation.from_formula(
    "immigr ~ age + educ + gender + income", data, treatment="treat", mediators="emo + p_harm"
)
print(model.fit().summary())
