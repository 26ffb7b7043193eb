"""Figures printed in the paper. They feed comparisons and nothing else.

A. Delshams, M. Gidea and P. Roldan, "Semi-analytic construction of global transfers between
quasi-periodic orbits in the spatial R3BP". Each is a string, so that its last digit gives its precision.
"""

CITATION = (
    "A. Delshams, M. Gidea and P. Roldan, “Semi-analytic construction of global transfers between "
    "quasi-periodic orbits in the spatial R3BP”"
)

ORDER = 16  # of the normal form

VALUES = {
    "λ at L1": "2.532659174053",
    "ν_p at L1": "2.086453564223",
    "ν_v at L1": "2.015210662997",
    "Jacobi constant of L1 (shifted)": "3.00090",
    "Jacobi constant of the halo bifurcation (shifted)": "3.00082",
    "largest J_v": "0.052",
    "J_p of the planar Lyapunov orbit": "0.05029",
    "ν_p at I = 0": "2.0764",
    "ν_p at the top torus": "2.0781",
    "least inner time": "3.0235",
    "greatest inner time": "3.0261",
    "inner shift ν, mid-domain": "6.1",
    "normal form against the flow after time π": "1e-12",
    "planar flight time, channel 1": "5.936738",
    "planar flight time, channel 2": "6.000688",
    "time of one τ, mean": "6",
    "homoclinics of the planar orbit": "2",
    "homoclinics of the first torus": "8",
    "homoclinics of the sixth torus": "8",
    "homoclinics of the ninth torus": "8",
    "J_v at which homoclinics end": "0.01",
    "largest J_v with global maps": "0.007",
    "A_2 of σ1 on the first torus": "0.178180",
    "B_2 of σ1 on the first torus": "-0.097275",
    "amplitude of that harmonic": "0.203003",
    "ω(0) / π of σ1": "0.630128",
    "resonance 2/3 of σ1": "2.4175",
    "resonance 3/4 of σ1": "6.5550",
    "resonance 5/7 of σ1": "5.0752",
    "resonance 7/10 of σ1": "4.3631",
    "resonance 9/13 of σ1": "3.9523",
    "local error in I, N = 2, L = 2": "0.041698",
    "local error in φ, N = 2, L = 2": "0.015123",
    "global error in I, N = 4, L = 5": "0.087317",
    "global error in φ, N = 4, L = 5": "0.085074",
    "unseen error in I, N = 4, L = 5": "0.035848",
    "unseen error in φ, N = 4, L = 5": "0.040863",
    "φ′ of the greatest gain of σ1": "2.8",
    "φ′ of the greatest gain of σ2": "0.6",
    "ρ1": "1e-12",
    "ρ2": "0.1",
    "Dijkstra transfer: turns": "34",
    "Dijkstra transfer: jumps": "17",
    "Dijkstra transfer: time on the paper's clock": "204",
    "Dijkstra transfer: real years": "32",
    "Dijkstra transfer: Δv in m/s": "271",
    "fastest transfer: real years": "32",
    "fastest transfer: Δv in m/s": "271",
}
