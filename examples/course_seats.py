"""Give out seats in courses: one of each at most, and two or three in all."""

import fishermarket as fm

ratings = {
    "Ann": {"algebra": 7, "biology": 5, "chemistry": 2, "drama": 4},
    "Bob": {"algebra": 7, "biology": 1, "chemistry": 6, "drama": 3},
    "Cy": {"algebra": 6, "biology": 6, "chemistry": 3, "drama": 1},
}
market = fm.Market(
    ratings,
    supplies={"algebra": 1, "biology": 2, "chemistry": 2, "drama": 3},
    max_each=1,
    max_total={"Ann": 3, "Bob": 2, "Cy": 2},
)
eq = fm.solve(market, exact=True)

for student, seats in zip(market.buyers, eq.allocation.round(2), strict=True):
    taken = [
        f"{course} ({seat:g})" for course, seat in zip(market.goods, seats, strict=True) if seat
    ]
    print(f"{student:4} {', '.join(taken)}")
