_target_: heavy_ball.HeavyBallSvrg
name: Heavy-ball SVRG
momentum: 0.5
