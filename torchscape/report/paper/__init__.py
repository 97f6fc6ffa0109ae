"""The figures of Tang, Yuan, Wang, Zhu and Ao, Sci Rep 7:15762 (2017), made again."""
