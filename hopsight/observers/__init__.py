"""The table of methods. A new method is one file here and one line below."""

DEFAULT = "relay-kalman"
METHODS = {
    "relay-kalman": "relay_kalman:RelayKalman",
    "subspace-poles": "subspace.subspace_poles:SubspacePoles",
    "subspace-lq": "subspace.subspace_lq:SubspaceLQ",
    "fusion-stable": "subspace.fusion_stable:FusionStable",
    "fusion-optimal": "subspace.fusion_optimal:FusionOptimal",
    "fixed-information": "consensus.fixed_information:FixedInformation",
    "consensus-kalman": "consensus.consensus_kalman:ConsensusKalman",
    "local": "consensus.neighbourhood:Local",
    "covariance-intersection": "consensus.information:CovarianceIntersection",
    "icf": "consensus.information:InformationWeighted",
    "olfati-saber": "consensus.neighbourhood:OlfatiSaber",
    "diffusion": "consensus.neighbourhood:Diffusion",
    "switching": "switching.switching:Switching",
    "switching-hinf": "switching.switching_hinf:SwitchingHinf",
}
