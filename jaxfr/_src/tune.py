import os, json
D = dict(loose=1e-2, tight=1e-6, first=0.05, stall=4., hit=1/24, miss=2., hitr=1., same=.5, other=1/12, size=16., cloud=4., line=8., sweep=8., selfscale=1., warp=.5, best_reward=3., floor=.05, tour=.5, grow=2., m0=1.,m1=1.,m2=1.,m3=1.,m4=1.,m5=1.,m6=1., a=0., b=0., c=0., d=0., e=0., warm=16., calm=4., calmat=.2, zoom=.5)
class T: pass
for k,v in D.items(): setattr(T,k,v)
S = dict(dense=32, mem=8, lam=32, cap=64)
S.update(json.loads(os.environ.get("S","{}")))
