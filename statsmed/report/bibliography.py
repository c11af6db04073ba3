"""The works that reports and the manual cite, by how they are cited."""

WORKS = {
    "Athey, Chetty, Imbens and Kang 2019": (
        "Athey, S., Chetty, R., Imbens, G. W. and Kang, H. (2019). The surrogate index: combining "
        "short-term proxies to estimate long-term treatment effects more rapidly and precisely. "
        "NBER Working Paper 26463."
    ),
    "Barnard and Rubin 1999": (
        "Barnard, J. and Rubin, D. B. (1999). Small-sample degrees of freedom with multiple "
        "imputation. Biometrika 86(4), 948-955."
    ),
    "Bell and McCaffrey 2002": (
        "Bell, R. M. and McCaffrey, D. F. (2002). Bias reduction in standard errors for linear "
        "regression with multi-stage samples. Survey Methodology 28(2), 169-181."
    ),
    "Benjamini and Hochberg 1995": (
        "Benjamini, Y. and Hochberg, Y. (1995). Controlling the false discovery rate: a practical "
        "and powerful approach to multiple testing. Journal of the Royal Statistical Society B "
        "57(1), 289-300."
    ),
    "Brader, Valentino and Suhay 2008": (
        "Brader, T., Valentino, N. A. and Suhay, E. (2008). What triggers public opposition to "
        "immigration? Anxiety, group cues, and immigration threat. American Journal of Political "
        "Science 52(4), 959-978."
    ),
    "Chernozhukov and others 2018": (
        "Chernozhukov, V., Chetverikov, D., Demirer, M., Duflo, E., Hansen, C., Newey, W. and "
        "Robins, J. (2018). Double/debiased machine learning for treatment and structural "
        "parameters. Econometrics Journal 21(1), C1-C68."
    ),
    "Chernozhukov and others 2022": (
        "Chernozhukov, V., Cinelli, C., Newey, W., Sharma, A. and Syrgkanis, V. (2022). Long "
        "story short: omitted variable bias in causal machine learning. NBER Working Paper 30302."
    ),
    "Cinelli and Hazlett 2020": (
        "Cinelli, C. and Hazlett, C. (2020). Making sense of sensitivity: extending omitted "
        "variable bias. Journal of the Royal Statistical Society B 82(1), 39-67."
    ),
    "Dai, Stanford and LeBlanc 2022": (
        "Dai, J. Y., Stanford, J. L. and LeBlanc, M. (2022). A multiple-testing procedure for "
        "high-dimensional mediation hypotheses. Journal of the American Statistical Association "
        "117(537), 198-213."
    ),
    "Hernán and Robins 2020": (
        "Hernán, M. A. and Robins, J. M. (2020). Causal Inference: What If. Chapman & Hall/CRC."
    ),
    "Imai, Keele and Yamamoto 2010": (
        "Imai, K., Keele, L. and Yamamoto, T. (2010). Identification, inference and sensitivity "
        "analysis for causal mediation effects. Statistical Science 25(1), 51-71."
    ),
    "Imai and Ratkovic 2014": (
        "Imai, K. and Ratkovic, M. (2014). Covariate balancing propensity score. Journal of the "
        "Royal Statistical Society B 76(1), 243-263."
    ),
    "Kawato 2025": (
        "Kawato, K. (2025). Balancing weights for causal mediation analysis. arXiv:2512.09337."
    ),
    "Lee and others 2021": (
        "Lee, H., Cashin, A. G., Lamb, S. E. and others (2021). A guideline for reporting "
        "mediation analyses of randomized trials and observational studies: the AGReMA statement. "
        "JAMA 326(11), 1045-1056."
    ),
    "Robins and Greenland 1992": (
        "Robins, J. M. and Greenland, S. (1992). Identifiability and exchangeability for direct "
        "and indirect effects. Epidemiology 3(2), 143-155."
    ),
    "Smith and VanderWeele 2019": (
        "Smith, L. H. and VanderWeele, T. J. (2019). Mediational E-values: approximate "
        "sensitivity analysis for unmeasured mediator-outcome confounding. Epidemiology 30(6), "
        "835-837."
    ),
    "Tchetgen Tchetgen and Shpitser 2012": (
        "Tchetgen Tchetgen, E. J. and Shpitser, I. (2012). Semiparametric theory for causal "
        "mediation analysis: efficiency bounds, multiple robustness and sensitivity analysis. "
        "Annals of Statistics 40(3), 1816-1845."
    ),
    "VanderWeele 2014": (
        "VanderWeele, T. J. (2014). A unification of mediation and interaction: a 4-way "
        "decomposition. Epidemiology 25(5), 749-761."
    ),
    "VanderWeele and Ding 2017": (
        "VanderWeele, T. J. and Ding, P. (2017). Sensitivity analysis in observational research: "
        "introducing the E-value. Annals of Internal Medicine 167(4), 268-274."
    ),
    "Vansteelandt and Daniel 2017": (
        "Vansteelandt, S. and Daniel, R. M. (2017). Interventional effects for mediation analysis "
        "with multiple mediators. Epidemiology 28(2), 258-265."
    ),
    "Wong and Chan 2018": (
        "Wong, R. K. W. and Chan, K. C. G. (2018). Kernel-based covariate functional balancing "
        "for observational studies. Biometrika 105(1), 199-213."
    ),
    "Zhou and Yamamoto 2023": (
        "Zhou, X. and Yamamoto, T. (2023). Tracing causal paths from experimental and "
        "observational data. Journal of Politics 85(1), 250-265."
    ),
}
