"""What other programs call our options. A name that is merely spelt alike may mean another."""

import re

_NO_LEVERAGE = (
    "There is no such correction for leverage here. The nearest are small=True with cov='{}', and "
    "the jackknife errors of ivkit.influence(fit)."
)
_REMEDIES = {
    "cov": {
        r"hc0|white|sandwich|eicker\w*|huber\w*|heteroskedastic|heteroscedastic": (
            "For that, pass cov='robust'."
        ),
        r"hc1?|hetero": "For HC1, pass cov='robust' and small=True.",
        r"hc[2-5]m?": _NO_LEVERAGE.format("robust"),
        r"crv?0|liangzeger": "For that, pass cov='clustered'.",
        r"crv?1s?|cv1": "For that, pass cov='clustered' and small=True.",
        r"(crv?|cv)[23]": _NO_LEVERAGE.format("clustered"),
        r"twoway\w*|multiway|cgm": "Give the model two clusters, and pass cov='clustered'.",
        r"(robust)?cluster(robust)?|vcecluster\w*": (
            "Give the model clusters=, and pass cov='clustered'."
        ),
        r"(non|not|un)robust|iid|homos[kc]edastic|classical|conventional|standard|ols|const": (
            "For that, pass cov='unadjusted'."
        ),
        r"(un|non|not)clustered": "For that, pass cov='robust'.",
        r"nw|newey\w*|kernel|bartlett": "For Newey and West's, pass cov='hac', with lags=.",
        r"dk|dkraay|driscoll\w*|scc|hacgroupsum": (
            "For Driscoll and Kraay's, give the model time=, and pass cov='hac'."
        ),
        r"conley|spatial\w*|shac|hacpanel|ac|pcse|parzen|qs": (
            "That one is not available. Clustering by region or unit may serve instead."
        ),
        r"(wild)?boot\w*": "For a bootstrap test and interval, use ivkit.wild_bootstrap(model).",
        r"jack\w*": "For jackknife errors, use ivkit.influence(fit).std_errors.",
        r"akm0?": "For those errors, use ivkit.shift_share(model, shares).",
    },
    "weight_type": {
        r"aw(eights?)?|precision": "For that, pass weight_type='analytic'.",
        r"fw(eights?)?|counts?": "For that, pass weight_type='frequency'.",
        r"pw(eights?)?|sampling|survey": "For that, pass weight_type='probability'.",
        r"iw(eights?)?|importance": "There are none such; 'analytic' gives the same estimates.",
    },
    "method": {
        r"2sls|iv|ivreg(ress|2)?|iv2sls": "Two-stage least squares is 'tsls'.",
        r"gmm2s|2sgmm|twostep(gmm)?": "Two-step GMM is 'gmm'.",
        r"(gmm)?cue(gmm)?": "Continuously updated GMM is 'cue'.",
        r"igmm|3sls|jive2|rjive|sjive|mbtsls|ssiv|ts2sls|tstsls": "That one is not available.",
        r"cjive": "That is 'ijive', with clusters.",
    },
}


def remedy(option: str, value: object) -> str:
    """What to pass here for another program's `value` of an option, or nothing."""
    word = re.sub(r"[\W_]", "", str(value).casefold())
    for pattern, advice in _REMEDIES.get(option, {}).items():
        if re.fullmatch(pattern, word):
            return f" {advice}"
    return ""
