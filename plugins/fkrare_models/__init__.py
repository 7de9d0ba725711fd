"""Models with known answers. They use nothing that a user's own model cannot."""

import fkrare as fk
from fkrare_models import averages, diffusions, queues, reflected, untuned, walks


@fk.hookimpl
def register_models(register: fk.Register) -> None:
    register("brownian-1d", diffusions.brownian_1d)
    register("brownian-2d", diffusions.brownian_2d)
    register("ou-exit", diffusions.ou_exit)
    register("double-well", diffusions.double_well)
    register("drifted-brownian", diffusions.drifted_brownian)
    register("gamblers-ruin", walks.gamblers_ruin)
    register("ou-hitting", diffusions.ou_hitting)
    register("tandem-queue", queues.tandem_queue)
    register("modulated-queue", queues.modulated_queue)
    register("infinite-server", queues.infinite_server)
    register("two-half-planes", walks.two_half_planes)
    register("ou-escape", walks.ou_escape)
    register("metropolis-well", walks.metropolis_well)
    register("ou-4d", walks.ou_4d)
    register("srbm-2d", reflected.srbm_2d)
    register("srbm-3d", reflected.srbm_3d)
    register("gaussian-mean", averages.gaussian_mean)
    register("exponential-mean", averages.exponential_mean)
    register("binary-chain", averages.binary_chain)
    register("ou-area", averages.ou_area)
    register("queues-in-series", untuned.queues_in_series)
    register("repairable-system", untuned.repairable_system)
    register("futile-cycle", untuned.futile_cycle)
    register("epidemic", untuned.epidemic)
    register("two-channels", untuned.two_channels)
    register("credit-portfolio", untuned.credit_portfolio)
